"""TravelNet (Zhao, Zhao and Wang, ICCV 2021): keyframe extraction and in-betweening."""
