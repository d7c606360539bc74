"""Arguments in, messages out. A command imports what it needs when it runs, so that --help is quick."""
