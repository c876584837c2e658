"""Exact exchange: direct or by ISDF, and its ACE operator. Private."""
