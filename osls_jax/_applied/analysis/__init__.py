"""What both front ends do with a method and a data set, so that they always agree."""
