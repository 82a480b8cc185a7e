#!/bin/sh
# One detached command, with its files in the private folder that holds this script.
#   job.sh start COMMAND...   reads ./input; writes ./output, ./errors and at last ./status
#   job.sh ticket | result    waits for the command's first line, or for its end
#   job.sh stop               ends the command and removes the folder
set -eu
here=$(dirname "$0")

case $1 in
start)
    shift
    touch "$here/input" "$here/output" "$here/started"
    nohup sh "$0" run "$@" </dev/null >/dev/null 2>&1 &
    until [ -e "$here/pid" ]; do sleep 0.1; done
    ;;
run)
    shift
    "$@" <"$here/input" >"$here/output" 2>"$here/errors" &
    echo $! >"$here/pid"
    status=0
    wait $! || status=$?
    rm -f "$here/input"
    echo $status >"$here/status"
    ;;
ticket)
    until [ -s "$here/output" ] || [ -s "$here/status" ]; do sleep 0.1; done
    cat "$here/output"
    ;;
result)
    until [ -s "$here/status" ]; do sleep 0.2; done
    cat "$here/errors" >&2
    exit "$(cat "$here/status")"
    ;;
stop)
    # Once there is a status, the process id may be somebody else's.
    if [ -s "$here/pid" ] && [ ! -e "$here/status" ] && kill "$(cat "$here/pid")"; then
        tries=100
        until [ -s "$here/status" ] || [ $((tries -= 1)) -eq 0 ]; do sleep 0.1; done
        [ -s "$here/status" ] || kill -9 "$(cat "$here/pid")"
    fi
    rm -rf "$here"
    ;;
esac
