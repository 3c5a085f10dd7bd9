"""`jaxsep` for processes that use the emulator."""

import functools

from tests.bucket.emulator import HOST, flat_buckets_in_orbax

if __name__ == "__main__":
    from jax._src.lib import _jax

    from jaxsep.cli.main import main

    flat_buckets_in_orbax()
    # Gloo would otherwise listen on the address of the machine's name.
    _jax.make_gloo_tcp_collectives = functools.partial(
        _jax.make_gloo_tcp_collectives, hostname=HOST
    )
    raise SystemExit(main())
