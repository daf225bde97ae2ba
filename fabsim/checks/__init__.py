"""What a fab must satisfy beyond the types of its fields. Each check raises `InputError`."""
