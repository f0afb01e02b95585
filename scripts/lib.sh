# shellcheck shell=bash
# What the scripts share. Sourcing it moves to the top of the checkout.

set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."
top=$PWD
target=$(realpath -m "${CARGO_TARGET_DIR:-target}")
turnkey=$target/debug/turnkey

heading() {
  printf '\n== %s\n' "$*"
}

die() {
  printf '%s: %s\n' "${0##*/}" "$*" >&2
  exit 1
}

# need PACKAGE:PROOF...
# Installs each Debian package whose proof, a program or an absolute path, is missing.
need() {
  local wanted proof answer missing=() sudo=()
  for wanted in "$@"; do
    proof=${wanted#*:}
    [[ $proof == /* && -e $proof ]] || command -v "$proof" >/dev/null || missing+=("${wanted%%:*}")
  done
  ((${#missing[@]})) || return 0
  command -v apt-get >/dev/null ||
    die "install your distribution's equivalents of these Debian packages, then try again: ${missing[*]}"
  if [[ -t 0 ]]; then
    read -r -p "Install ${missing[*]} with apt-get? [Y/n] " answer
    [[ $answer == "" || $answer == [Yy]* ]] || die "these packages are needed: ${missing[*]}"
  fi
  if ((EUID != 0)); then
    command -v sudo >/dev/null || die "as root, run: apt-get install ${missing[*]}"
    sudo=(sudo)
  fi
  local apt=("${sudo[@]}" env DEBIAN_FRONTEND=noninteractive apt-get -qq -o DPkg::Lock::Timeout=300)
  echo "Installing ${missing[*]}"
  # One unreachable source fails the update, and may not be one that matters.
  "${apt[@]}" update || true
  "${apt[@]}" install --yes --no-install-recommends "${missing[@]}" >/dev/null
}

# have_from_conda PROGRAM...
# Puts programs that Debian does not have on the PATH, from conda-forge if need be. It fails if one
# is missing and there is no micromamba to install it with.
have_from_conda() {
  local program prefix
  for program in "$@"; do
    command -v "$program" >/dev/null && continue
    prefix=$target/conda/$program
    if [[ ! -x $prefix/bin/$program ]]; then
      command -v micromamba >/dev/null || return 1
      echo "Installing $program"
      micromamba create --yes --quiet --prefix "$prefix" -c conda-forge "$program" ||
        die "cannot install $program from conda-forge"
    fi
    PATH=$PATH:$prefix/bin
  done
}

# What it takes to build turnkey and to mount a flake.
need_basics() {
  command -v cargo >/dev/null || die "Rust is needed: see https://rustup.rs"
  need build-essential:cc fuse3:fusermount3 nix-bin:nix git:git
}

# Builds $turnkey, unless the tests have just done that: their features differ, so it would start over.
build() {
  [[ -n ${TURNKEY_IS_BUILT:-} ]] || cargo build --locked --bin turnkey
}

# Makes the directory $scratch. When the script ends, it goes, and so does a mount at $view.
make_scratch() {
  scratch=$(realpath "$(mktemp -d -t turnkey-XXXXXX)")
  view=$scratch/view
  trap remove_scratch EXIT
  trap 'exit 130' INT TERM
}

remove_scratch() {
  cd "$top"
  if grep -qF " $view " /proc/self/mounts; then
    "$turnkey" unmount "$view" || fusermount3 -uz "$view"
  fi
  chmod -R u+rwX "$scratch"
  rm -rf --one-file-system "$scratch"
}

# Keeps turnkey's data, and a Nix store that needs neither root nor a daemon, in $scratch.
isolate() {
  export XDG_DATA_HOME=$scratch/data XDG_CACHE_HOME=$scratch/cache XDG_CONFIG_HOME=$scratch/config
  export NIX_REMOTE=local NIX_STORE_DIR=$scratch/nix/store
  export NIX_STATE_DIR=$scratch/nix/state NIX_LOG_DIR=$scratch/nix/log
  echo '{"version":2,"flakes":[]}' >"$scratch/registry.json"
  export NIX_CONFIG="experimental-features = nix-command flakes
flake-registry = $scratch/registry.json
substituters =
build-users-group =
sandbox = false"
  unset TURNKEY_ACCESS_POLICY TURNKEY_BLOCK_TIMEOUT
}
