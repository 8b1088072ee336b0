"""Meters the model calls that other people's code makes through the providers' SDKs."""
