from daskisdf.terms.exchange.fitted import GammaFit as MeshFit
