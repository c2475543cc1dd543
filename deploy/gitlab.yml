# Include this file, and set MODEL, IMAGES and SOURCE: a checkout of bdscan, a wheel or a git+ URL.
# Optional: EXTRAS, such as "torch", and NO_CONFIG "true" to ignore a settings file that is found.
bdscan:
  image: python:3.11
  script:
    # pip would take a bare name for a package on PyPI, and that one is not bdscan.
    - |
      if [ -e "$SOURCE" ]; then wanted="$(realpath "$SOURCE")${EXTRAS:+[$EXTRAS]}"
      elif [ "${SOURCE#*://}" != "$SOURCE" ]; then wanted="bdscan${EXTRAS:+[$EXTRAS]} @ $SOURCE"
      else echo "SOURCE '$SOURCE' does not exist. Set it to a checkout of bdscan, a wheel or a git+ URL." >&2; exit 2
      fi
    - if [ -f "$SOURCE/constraints.txt" ]; then lock="$SOURCE/constraints.txt"; else lock=""; fi
    - case "$NO_CONFIG" in "" | false | False | 0 | no) NO_CONFIG="" ;; esac
    - tool="$(mktemp -d)"
    - python -I -m venv "$tool"
    - |
      "$tool/bin/pip" install --quiet ${lock:+--constraint "$lock"} "$wanted"
    - |
      "$tool/bin/bdscan" check --images "$IMAGES" ${NO_CONFIG:+--no-config} --output - \
        --output bdscan.xml --output bdscan.html --output bdscan.json -- "$MODEL"
  artifacts:
    when: always
    paths: [bdscan.html, bdscan.json]
    reports:
      junit: bdscan.xml
