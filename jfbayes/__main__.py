from jfbayes.cli import main

main()
