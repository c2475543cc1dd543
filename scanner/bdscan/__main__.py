from bdscan.cli import main

main()
