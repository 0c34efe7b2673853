version: v2
clean: true
inputs:
  - directory: test/proto
    paths:
      - test/proto/test/v1/probe.proto
plugins:
  - local: protoc-gen-es
    out: bench/gen
    opt:
      - target=js
      - import_extension=js
      - rewrite_imports=./sallyport/v1/*_pb.js:sallyport/gen
