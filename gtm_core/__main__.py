from gtm_core.cli.main import run

run()
