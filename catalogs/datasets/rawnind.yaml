name: RawNIND
credit: The Raw Natural Image Noise Dataset, doi:10.14428/DVN/DEQCIM
description: >-
  Low-ISO references and high-ISO frames of still scenes: flat, as downloaded, or sorted into
  src/Bayer and src/X-Trans with the references in gt. The scenes of the test split start with TEST_.
frames:
  - '.*/(Bayer|X-Trans)_(?P<scene>[^/]+?)_(?P<reference>GT_)?ISO(?P<iso>\d*)[^/]*_sha1=[0-9a-f]+\.(?!xmp|jpg)\w+'
  - '.*/src/(Bayer|X-Trans)/(?P<scene>[^/]+)/(?P<reference>gt/)?[^/]+\.(CR2|CR3|CRW|ARW|DNG|NEF|RAF|ORF|RW2|PEF)'
scene: '{scene}'
