"""The numbers behind ``ds.dcavity``: means over samples, and what follows from them."""
