"""The methods, each of which turns a key and `Data` into a `Result`."""
