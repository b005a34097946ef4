"""Mathematics and machinery that several methods share."""
