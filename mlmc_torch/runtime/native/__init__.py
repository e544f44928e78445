"""Turn a function that treats each row of a batch alike into C++, with a row in each SIMD lane."""
