"""Link design: the ports to read and the RIS phases to set, and the rate that they give."""
