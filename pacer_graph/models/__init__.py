"""The models that a run asks. `base.py` is all that the engine knows of them."""
