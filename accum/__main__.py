from accum.cli.commands import main

main()
