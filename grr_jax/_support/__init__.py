"""Small tools that every part uses. None of them knows any statistics."""
