"""The simulator of a farm, which applies the policies' rules server by server."""
