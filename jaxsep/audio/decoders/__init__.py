"""What `jaxsep.audio.decode` reads with. Start with `choice`, which picks a decoder."""
