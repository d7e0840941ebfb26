#!/usr/bin/env bash
# install_arm.sh FOLDER PYTHON: makes FOLDER/python, a Python for 64-bit ARM that runs under QEMU.
# It gets the versions of the libraries that PYTHON has. Needs Debian, but not root: nothing is put outside FOLDER.
set -euo pipefail
mkdir -p "$1"
folder=$(cd "$1" && pwd) python=$2

# unpack ARCHITECTURE PACKAGE...: with their dependencies, through package lists of its own.
unpack() {
  local architecture=$1 state=$folder/apt-$1
  shift
  mkdir -p "$state/lists/partial" "$state/archives/partial"
  touch "$state/status"
  local apt=(apt-get -qq -o "Dir::State=$state" -o "Dir::State::status=$state/status" -o "Dir::Cache=$state"
    -o "APT::Architecture=$architecture" -o "APT::Architectures=$architecture")
  "${apt[@]}" update
  "${apt[@]}" install --download-only --no-install-recommends --yes "$@"
  for package in "$state"/archives/*.deb; do dpkg-deb --extract "$package" "$folder/$architecture"; done
}

host=$(dpkg --print-architecture)
unpack "$host" qemu-user-static
unpack arm64 python3 libstdc++6

cat >"$folder/python" <<SCRIPT
#!/bin/sh
export PYTHONHOME="$folder/arm64/usr" PYTHONPATH="$folder/libraries:\${PYTHONPATH:-}"
exec "$folder/$host/usr/bin/qemu-aarch64-static" -cpu neoverse-n1 -L "$folder/arm64" "$folder/arm64/usr/bin/python3" "\$@"
SCRIPT
chmod +x "$folder/python"

"$python" -m pip freeze --exclude-editable >"$folder/versions.txt"
"$python" -c 'import tomllib; print(*tomllib.load(open("pyproject.toml", "rb"))["project"]["dependencies"], sep="\n")' \
  >"$folder/requirements.txt"
"$python" -m pip install --quiet --upgrade --no-compile --target "$folder/libraries" --only-binary :all: \
  --platform manylinux_2_28_aarch64 --platform manylinux2014_aarch64 \
  --python-version "$("$folder/python" -c 'import platform; print(platform.python_version())')" \
  --requirement "$folder/requirements.txt" --constraint "$folder/versions.txt"
