"""The forgetting policies that come with the library, one in each file."""
