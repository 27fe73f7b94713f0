save=load=None
