"""The half that needs no mesh: small dense models, their optimisers and their error bounds."""
