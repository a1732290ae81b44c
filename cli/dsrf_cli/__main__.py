from dsrf_cli.main import main

main()
