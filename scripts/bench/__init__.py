"""The benchmarks behind `klpm bench`. Private."""
