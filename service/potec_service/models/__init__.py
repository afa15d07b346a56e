"""The models that a worker serves: reloading them, caching them, and splitting traffic between them."""
