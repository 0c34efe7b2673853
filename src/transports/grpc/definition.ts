import {
  create,
  type DescMessage,
  type DescMethod,
  type DescService,
  fromBinary,
  type Message,
  type MessageInitShape,
  type MessageShape,
  toBinary,
} from "@bufbuild/protobuf";
import type { MethodDefinition } from "@grpc/grpc-js";
import { pathOf } from "../../policy/rulebook.js";
import { streamsInput, streamsOutput } from "../method-kind.js";

/** A grpc-js service definition whose methods have the names and message types of a protobuf-es service. */
export type ServiceDefinitionOf<Service extends DescService> = {
  readonly [Name in keyof Service["method"]]: MethodDefinition<
    MessageShape<Service["method"][Name]["input"]>,
    MessageShape<Service["method"][Name]["output"]>
  >;
};

function serializer(schema: DescMessage) {
  return (message: MessageInitShape<DescMessage>) => {
    const bytes = toBinary(schema, create(schema, message));
    return Buffer.from(bytes.buffer, bytes.byteOffset, bytes.byteLength);
  };
}

export function methodDefinition(method: DescMethod): MethodDefinition<Message, Message> {
  const { input, output } = method;
  return {
    path: pathOf(method),
    originalName: method.name,
    requestStream: streamsInput(method),
    responseStream: streamsOutput(method),
    requestSerialize: serializer(input),
    responseSerialize: serializer(output),
    requestDeserialize: (bytes) => fromBinary(input, bytes),
    responseDeserialize: (bytes) => fromBinary(output, bytes),
  };
}

/** Turns a protobuf-es service into what `server.addService` and `makeGenericClientConstructor` take. */
export function serviceDefinition<Service extends DescService>(service: Service): ServiceDefinitionOf<Service> {
  return Object.fromEntries(service.methods.map((method) => [method.localName, methodDefinition(method)])) as never;
}
