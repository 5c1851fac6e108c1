from grr_jax._tables.command import command

if __name__ == "__main__":
    command()
