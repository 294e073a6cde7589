"""Tools that know nothing of sampling."""
