"""The methods of the paper. Each is one pure step."""
