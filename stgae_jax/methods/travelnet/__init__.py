"""TravelNet (Zhao, Zhao and Wang, ICCV 2021): motion as key poses, and the ways between them."""
