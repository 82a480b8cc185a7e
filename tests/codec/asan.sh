#!/bin/sh
# Builds the kernel with AddressSanitizer and UBSan in a temporary folder, and runs the codec tests on it.
# Needs Linux and GCC. Usage: PYTHON=.venv/bin/python tests/codec/asan.sh [pytest arguments]
set -eu
python=${PYTHON:-python3}
cd "$(dirname "$0")/../.."
folder=$(mktemp -d)
trap 'rm -rf "$folder"' EXIT

codec=$folder/shiftcast/codec
mkdir -p "$codec"
touch "$folder/shiftcast/__init__.py"
cp codec/*.py "$codec"
include=$("$python" -c 'import sysconfig; print(sysconfig.get_path("include"))')
gcc -O1 -g -fsanitize=address,undefined -fno-sanitize-recover=all -shared -fPIC \
    -DPy_LIMITED_API=0x030B0000 -I"$include" codec/native/*.c -o "$codec/_native.abi3.so"

# Python's own allocator would hide the ends of small objects, and it never frees everything at exit.
sanitized() {
    LD_PRELOAD=$(gcc -print-file-name=libasan.so) ASAN_OPTIONS=detect_leaks=0 PYTHONMALLOC=malloc \
        PYTHONPATH=$folder "$python" "$@"
}
sanitized -c 'import sys, shiftcast.codec._native as k; assert k.__file__.startswith(sys.argv[1]), k' "$folder"
sanitized -m pytest -q --capture=sys tests/codec "$@"
