from ctmc.cli.main import main

main()
