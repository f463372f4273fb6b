from jaxneuro.cli import main

main()
