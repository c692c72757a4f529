# shellcheck shell=bash
# Installs and starts what the scripts need. Whatever is not a system package goes under target/.

target=${CARGO_TARGET_DIR:-$PWD/target}
tools=$target/tools
PATH=$tools/python/bin:$tools/daemons/usr/bin:$tools/daemons/usr/sbin:$PATH:/usr/sbin
for folder in /usr/lib/postgresql/*/bin "$tools/valkey/bin"; do PATH=$PATH:$folder; done

step() { printf '\n== %s\n' "$*"; }

need_packages() {
  local missing=() package as_root=()
  if ! command -v dpkg-query >/dev/null; then
    echo "This is not a Debian system. Install the likes of these yourself: $*"
    return
  fi
  for package; do
    [[ $(dpkg-query --show --showformat '${Status}' "$package" 2>/dev/null) == *"ok installed" ]] || missing+=("$package")
  done
  ((${#missing[@]})) || return 0
  step "Installing with apt: ${missing[*]}"
  ((EUID == 0)) || as_root=(sudo)
  "${as_root[@]}" apt-get update -qq
  "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -qq --no-install-recommends "${missing[@]}" >/dev/null
}

# Installing these would start them as system services, so they are only unpacked. Their libraries must be installed.
need_daemons() {
  local folder=$tools/daemons as_root=() archive
  if ! command -v dpkg-deb >/dev/null; then
    echo "This is not a Debian system. Install the likes of these yourself: $*"
    return
  fi
  [[ -f $folder/unpacked && $(<"$folder/unpacked") == "$*" ]] && return
  step "Unpacking into $folder: $*"
  ((EUID == 0)) || as_root=(sudo)
  "${as_root[@]}" apt-get update -qq
  rm -rf "$folder"
  mkdir -p "$folder"
  (cd "$folder" && apt-get download -qq "$@")
  for archive in "$folder"/*.deb; do
    dpkg-deb --extract "$archive" "$folder"
    rm "$archive"
  done
  echo "$*" >"$folder/unpacked"
}

# The second argument names another environment than the one on PATH.
need_python() {
  local folder=$tools/${2:-python}
  local done=$folder/${1//\//-}
  cmp --silent "$1" "$done" && return
  step "Installing with pip into $folder: $1"
  [[ -x $folder/bin/pip ]] || python3 -m venv "$folder"
  "$folder/bin/pip" install --quiet --disable-pip-version-check --requirement "$1"
  cp "$1" "$done"
}

# Prints the first interpreter on PATH or under pyenv that can run Codex-LB.
python_for_codex_lb() {
  local python on_path
  mapfile -t on_path < <(compgen -c python3 | grep -E '^python3(\.[0-9]+)?$' | sort -uV)
  for python in "${on_path[@]}" "${PYENV_ROOT:-$HOME/.pyenv}"/versions/*/bin/python3; do
    if "$python" -c 'import ensurepip, sys; sys.exit(sys.version_info < (3, 13))' 2>/dev/null; then
      echo "$python"
      return
    fi
  done
  return 1
}

# Without a suitable Python, the tests that run Codex-LB show as skipped.
need_codex_lb() {
  local release=codex-lb==1.24.0 folder=$tools/codex-lb-server python
  [[ -f $folder/installed && $(<"$folder/installed") == "$release" ]] && return
  if ! python=$(python_for_codex_lb); then
    step "Not installing $release: it needs Python 3.13 or later, and there is none on PATH or under pyenv"
    return
  fi
  step "Installing with pip into $folder: $release"
  "$python" -m venv --clear "$folder"
  "$folder/bin/pip" install --quiet --disable-pip-version-check "$release"
  echo "$release" >"$folder/installed"
}

# Debian 12 has no Valkey. Without one on PATH or from conda-forge, its test shows as skipped.
need_valkey() {
  command -v valkey-server >/dev/null && return
  if ! command -v micromamba >/dev/null; then
    step "Not installing Valkey: put valkey-server or micromamba on PATH"
    return
  fi
  step "Installing with micromamba into $tools/valkey: valkey-server"
  micromamba create --yes --quiet --prefix "$tools/valkey" --override-channels --channel conda-forge valkey-server
}

need_node() {
  cmp --silent "$1/package-lock.json" "$1/node_modules/installed.json" && return
  step "Installing with npm into $1/node_modules"
  npm ci --prefix "$1" --silent --no-audit --no-fund --ignore-scripts
  cp "$1/package-lock.json" "$1/node_modules/installed.json"
}

# PostgreSQL refuses to run as root.
as_postgres() {
  if ((EUID == 0)); then (cd / && runuser -u postgres -- env "PATH=$PATH" "$@"); else "$@"; fi
}

start_postgres() {
  local port
  port=$(python3 -c 'import socket; s = socket.create_server(("127.0.0.1", 0)); print(s.getsockname()[1])')
  postgres_folder=$(as_postgres mktemp -d)
  trap 'as_postgres pg_ctl stop --silent -m immediate -D "$postgres_folder"; rm -rf "$postgres_folder"' EXIT
  as_postgres initdb --auth trust --username postgres --encoding UTF8 --locale C -D "$postgres_folder" >/dev/null
  as_postgres pg_ctl start --silent -D "$postgres_folder" -l "$postgres_folder/log" \
    -o "-h 127.0.0.1 -p $port -k '' -c fsync=off -c max_connections=400"
  export TEST_POSTGRES_URL=postgres://postgres@127.0.0.1:$port/postgres
}
