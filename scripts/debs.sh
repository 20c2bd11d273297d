# Source this for need_debs, which installs those of the named system packages that are missing.
need_debs() {
  command -v dpkg-query >/dev/null || return 0
  local missing=() sudo=()
  for deb; do
    dpkg-query -W -f='${Status}' "$deb" 2>/dev/null | grep -q 'ok installed' || missing+=("$deb")
  done
  [ ${#missing[@]} -gt 0 ] || return 0
  echo "Installing the system packages ${missing[*]}"
  [ "$(id -u)" = 0 ] || sudo=(sudo)
  "${sudo[@]}" apt-get update -qq
  "${sudo[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq "${missing[@]}" >/dev/null
}
