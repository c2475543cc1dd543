name: bdscan
description: Scan an image classifier for backdoors
inputs:
  model:
    description: The model's file or folder, or a URI
    required: true
  images:
    description: Clean images, as a folder, a zip or an .npz
    required: true
  profile:
    description: quick, standard or thorough
    default: ""
  fail-on:
    description: inconclusive, backdoored or never
    default: ""
  no-config:
    description: true passes --no-config, to ignore a settings file in the workspace, which may have come with the model
    default: ""
  extras:
    description: Extras to install, such as torch or hub,tensorflow
    default: ""
outputs:
  verdict:
    description: clean, backdoored, inconclusive or error
    value: ${{ steps.scan.outputs.verdict }}
runs:
  using: composite
  steps:
    - id: python
      uses: actions/setup-python@v5
      with:
        python-version: "3.11"
        update-environment: false
    - id: install
      shell: bash
      env:
        PYTHON: ${{ steps.python.outputs.python-path }}
        EXTRAS: ${{ inputs.extras }}
      run: |
        "$PYTHON" -I -m venv "$RUNNER_TEMP/bdscan"
        bin="$RUNNER_TEMP/bdscan/bin"
        [ -d "$bin" ] || bin="$RUNNER_TEMP/bdscan/Scripts"
        "$bin/pip" install --quiet --constraint "$GITHUB_ACTION_PATH/constraints.txt" \
          "$GITHUB_ACTION_PATH${EXTRAS:+[$EXTRAS]}"
    - id: scan
      shell: bash
      # Inputs pass through variables, so that no file name can become a command.
      env:
        MODEL: ${{ inputs.model }}
        IMAGES: ${{ inputs.images }}
        PROFILE: ${{ inputs.profile }}
        FAIL_ON: ${{ inputs.fail-on }}
        NO_CONFIG: ${{ inputs.no-config }}
      run: |
        bin="$RUNNER_TEMP/bdscan/bin"
        [ -d "$bin" ] || bin="$RUNNER_TEMP/bdscan/Scripts"
        case "$NO_CONFIG" in "" | false | False | 0 | no) NO_CONFIG="" ;; esac
        status=0
        "$bin/bdscan" check --images "$IMAGES" ${PROFILE:+--profile "$PROFILE"} \
          ${FAIL_ON:+--fail-on "$FAIL_ON"} ${NO_CONFIG:+--no-config} \
          --output bdscan.json --output bdscan.sarif --output bdscan.html --output bdscan.md \
          -- "$MODEL" || status=$?
        cat bdscan.md >> "$GITHUB_STEP_SUMMARY"
        "$bin/python" -I -c 'import json; print("verdict=" + json.load(open("bdscan.json"))["verdict"])' >> "$GITHUB_OUTPUT"
        exit "$status"
