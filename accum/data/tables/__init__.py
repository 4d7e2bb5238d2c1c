"""Tables: from a file to cells, from cells to columns, and from columns to features."""
