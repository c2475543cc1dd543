# Include this file, and set MODEL, IMAGES and SOURCE: a checkout of bdscan, or its git+https URL.
bdscan:
  image: python:3.11
  script:
    - python -m venv .bdscan
    - .bdscan/bin/pip install --quiet "$SOURCE"
    - .bdscan/bin/bdscan check --images "$IMAGES" --output - --output bdscan.xml --output bdscan.html --output bdscan.json -- "$MODEL"
  artifacts:
    when: always
    paths: [bdscan.html, bdscan.json]
    reports:
      junit: bdscan.xml
