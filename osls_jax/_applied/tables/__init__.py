"""Tables as users have them: files, columns and labels. Both front ends share this layer."""
