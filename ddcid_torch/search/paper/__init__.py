"""The rules of movement of Dieci, Manetta and Zhou, as published."""
