"""The steps of the method, each written once against a back end."""
