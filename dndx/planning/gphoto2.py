"""A shell script that fires planned shots through gphoto2."""

import shlex
from collections.abc import Mapping, Sequence

from dndx.writing import escaped_name

_HEAD = """\
#!/bin/sh
# Written by `dndx plan`. Untried on a camera: names and values of settings differ between makers.
# Check them with `gphoto2 --get-config iso` and `gphoto2 --get-config shutterspeed`.
# Set the camera to manual exposure, manual focus and raw. Each scene goes into a folder here.
set -eu

# shoot FOLDER ISO TIME [ISO TIME ...]: one call of gphoto2, so that the frames follow closely.
shoot() (
    printf 'Set up %s, then press Enter. ' "$1"
    read -r _
    mkdir -p "./$1"
    cd "./$1"
    shift
    left=$#
    while [ "$left" -gt 0 ]; do
        set -- "$@" --set-config-value "iso=$1" --set-config-value "shutterspeed=$2" \\
            --capture-image-and-download
        shift 2
        left=$((left - 2))
    done
    gphoto2 --filename '%Y%m%d-%H%M%S-%n.%C' "$@"
)

"""


def gphoto2_script(scenes: Mapping[str, Sequence[tuple[int, str]]]) -> str:
    """`scenes` holds the ISO and the marked shutter time of each shot."""
    calls = (
        ["shoot", escaped_name(name), *(str(setting) for shot in shots for setting in shot)]
        for name, shots in scenes.items()
    )
    return _HEAD + "".join(f"{shlex.join(call)}\n" for call in calls)
