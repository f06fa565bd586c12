"""The `nrmc` command. Each command imports the numerical libraries only when it runs, so that help is quick."""
