from grr_jax._cli import command

if __name__ == "__main__":
    command()
