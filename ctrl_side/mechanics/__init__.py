"""All that knows M, G, K and H. It hands the other layers a plain system and a plain start."""
