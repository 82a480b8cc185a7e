#!/bin/sh
# Builds every C extension with AddressSanitizer and UBSan in a temporary folder, and runs their tests on those.
# Needs Linux and GCC. Usage: PYTHON=.venv/bin/python tests/asan.sh [pytest arguments]
set -eu
python=${PYTHON:-python3}
cd "$(dirname "$0")/.."
folder=$(mktemp -d)
trap 'rm -rf "$folder"' EXIT

package=$folder/shiftcast
mkdir "$package"
touch "$package/__init__.py"
cp -r codec overlay node "$package"
find "$package" -name '*.so' -delete
include=$("$python" -c 'import sysconfig; print(sysconfig.get_path("include"))')

# Python's own allocator would hide the ends of small objects, and it never frees everything at exit.
sanitized() {
    LD_PRELOAD=$(gcc -print-file-name=libasan.so) ASAN_OPTIONS=detect_leaks=0 PYTHONMALLOC=malloc \
        PYTHONPATH=$folder "$python" "$@"
}

build() {
    module=$1
    shift
    gcc -O1 -g -fsanitize=address,undefined -fno-sanitize-recover=all -shared -fPIC \
        -DPy_LIMITED_API=0x030B0000 -I"$include" "$@" -o "$package/$module.abi3.so"
    sanitized -c "import sys, shiftcast.$(echo "$module" | tr / .) as k; assert k.__file__.startswith(sys.argv[1]), k" "$folder"
}

build codec/_native codec/native/*.c
for source in $(find node -name '*.c'); do build "${source%.c}" "$source"; done

sanitized -m pytest -q -n 2 --capture=sys tests/codec tests/node/delta/test_compression.py tests/node/source/test_batches.py \
    tests/node/destination/test_index.py tests/integration/test_udp_drain.py tests/integration/test_udp_writer.py "$@"
