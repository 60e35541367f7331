"""Users' own denoisers: loading their code, and sending it to workers."""
