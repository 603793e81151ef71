"""From a scheduled graph to LLVM's text, and from that to machine code."""
