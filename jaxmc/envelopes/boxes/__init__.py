"""A partition that is refined once, with a sloped bound and a squeeze in each of its cells."""
