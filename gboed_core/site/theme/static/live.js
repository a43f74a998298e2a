// `gboed teach` answers for this file itself, to tell a page that Python is at hand.
