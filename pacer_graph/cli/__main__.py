from pacer_graph.cli import main

main()
