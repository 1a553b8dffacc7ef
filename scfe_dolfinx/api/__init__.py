"""The functions and the result that users call. They tie the layers below together."""
