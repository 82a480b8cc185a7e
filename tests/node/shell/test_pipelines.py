import shutil
import subprocess

import pytest

from shiftcast.node.shell.pipelines import excusing_cut_stages

pytestmark = pytest.mark.skipif(not shutil.which("bash"), reason="needs bash")
OWN_SIGPIPE = "sh -c 'echo half; kill -PIPE $$'"


def bash(script, folder):
    done = subprocess.run(
        ["bash", "-o", "pipefail", "-c", script], capture_output=True, text=True, cwd=folder
    )
    return done.returncode, done.stdout


@pytest.mark.parametrize(
    ("command", "output"),
    [
        ("yes | head -1", "y\n"),
        ("set -eu; yes | head -1; echo on", "y\non\n"),
        ('n=$((2 * (1 | 1))); ((n | 1)) && [[ a =~ a|b ]] && yes "`echo a`$((n))" | head -c $n', "a2"),
        ("yes|head -1 >/dev/null && echo data", "data\n"),
        ("cd . && yes 'a | b' 2>&1 | cat | head -1 | tr a c  # it's | fine", "c | b\n"),
        ("while :; do echo done; done | head -1", "done\n"),
        ("if true; then { yes; } |& head -1; fi", "y\n"),
        ('x=$(yes "$(echo a)" | head -1) && echo "$x"', "a\n"),
        ("f() { yes | head -1; }; f && (yes n) |\n head -1", "y\nn\n"),
    ],
)
def test_a_stage_that_a_later_one_cuts_short_is_no_failure(command, output, tmp_path):
    assert bash(excusing_cut_stages(command), tmp_path) == (0, output)


@pytest.mark.parametrize(
    "command",
    [
        OWN_SIGPIPE,
        f"{OWN_SIGPIPE} | cat",
        f"yes | {OWN_SIGPIPE}",
        f"echo a | cat; {OWN_SIGPIPE}",
        "false | cat",
        "set -e; f() { false; echo on; }; f | cat",
        "false | yes | head -1",
        "yes | head -1 && cat <<END\nskipped\nEND",
    ],
)
def test_any_other_death_is_one(command, tmp_path):
    assert bash(excusing_cut_stages(command), tmp_path)[0]


@pytest.mark.parametrize(
    "command",
    [
        r"""echo "a | b" 'c | d' e\|f $'g\' | h' | cat""",
        'echo "$(echo "a | b")" `echo c | cat` | cat',
        "x='a|b'; echo ${x//|/,} \"${x//|/ }\" $((1 | 2)) | cat",
        "case b in a|b) echo yes | cat;; esac",
        "[[ b =~ a|b ]] && echo yes | cat",
        "cat <<END | cat\na | b\nEND",
        "cat <<< 'a | b' >| f; cat <(cat f | cat) | cat; echo a#b | cat",
        "! false | cat; echo $?; ! true | cat; echo $?",
        "echo a | cat & wait; false || echo b 2>&1 | cat",
        "a=(if done); for x in ${a[@]} fi; do echo $x | cat; done | sort",
        "echo a \\\n | cat; (exit 3) | cat; echo ${PIPESTATUS[@]}",
        "if (true) then echo a | cat; fi; echo $(echo b) then c | cat",
        "set a b; for x do echo $x | cat; done",
        "false; echo $? | cat; echo a | tr a b | cat",
        "if [[ a ]] then echo a | cat; fi; for ((i = 0; i < 1; i++)); do echo $i | cat; done",
        'f() { echo a | cat; }; bash -c "$(declare -f f); f" | cat',
        "touch f; shopt -s extglob\necho @(f|g) | cat",
        "echo $[1 | 2] | cat",
        "a[0|1]=9; echo ${a[1]} | cat",
        "sleep .1 & jobs | wc -l",
        "time -p echo a | cat",
        "echo {a,b} } | cat; | cat",
    ],
)
def test_no_command_changes_its_meaning(command, tmp_path):
    assert bash(excusing_cut_stages(command), tmp_path) == bash(command, tmp_path)
