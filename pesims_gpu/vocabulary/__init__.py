"""The words that users type and files hold: methods, options and axes. Nothing here imports NumPy, so help is quick."""
